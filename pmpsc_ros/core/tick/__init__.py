"""What is common to every method: time, faults, idling, recovery and the certificate."""
