"""Mobile robots in rooms, for the benchmarks of docs/obstacles.md."""
