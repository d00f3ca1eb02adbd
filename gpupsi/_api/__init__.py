"""The public calls. Each checks its arguments and hands them to one method, which it imports late: every
command loads this package, for its flags.
"""
