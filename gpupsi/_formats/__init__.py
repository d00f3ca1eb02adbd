"""Files that hold a model or a matrix. A format is a module or a package here, and a row in the registry."""
