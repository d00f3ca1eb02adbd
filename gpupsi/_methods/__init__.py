"""A package for each method. A method takes a checked model and checked options, and makes a result."""
