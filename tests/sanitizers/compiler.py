"""g++ with the sanitizers that SANITIZE names. Unoptimised, as it then compiles several times sooner."""

import os
import sys

flags = "-O0", "-g1", f"-fsanitize={os.environ['SANITIZE']}", "-fno-sanitize-recover=all"
os.execvp("g++", ["g++", *sys.argv[1:], *flags])
