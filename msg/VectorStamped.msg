# A state or a command as plain numbers.
std_msgs/Header header

# Optional. Where given, entries are picked by name; otherwise they follow the order of the settings.
string[] names
float64[] data
