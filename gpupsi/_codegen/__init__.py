"""From guarded events to branch-free programs, and from those to C++ and its tables."""
