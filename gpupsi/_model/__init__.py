"""What the user describes: networks, explicit chains, expressions, and their files."""
