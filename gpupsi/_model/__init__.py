"""What the user said, checked: networks, explicit chains and their measures."""
