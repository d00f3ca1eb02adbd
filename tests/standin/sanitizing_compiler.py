"""g++ with the sanitizers on. Unoptimised, as it then compiles several times sooner."""

import os
import sys

del os.environ["LD_PRELOAD"]  # it would only slow the compiler
os.execvp("g++", ["g++", *sys.argv[1:], "-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"])
