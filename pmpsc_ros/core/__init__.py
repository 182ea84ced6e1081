"""The filter and everything that it decides at run time. Imports no sibling package, and no ROS."""
