"""The gpupsi command."""
