"""A simulated NVIDIA card, on which the `cuda` backend runs unmodified, under the real CuPy and NVRTC.

A stand-in `libcuda.so.1` (driver.cpp) takes the PTX that NVRTC made, turns it into C++ (translate.py, ptx.h)
and runs a block's threads as fibers (threads.cpp). It needs x86-64 Linux, g++ and nm.

New memory is poisoned. An access that is out of bounds or misaligned, a deadlock, and an instruction or
runtime call that the rig lacks all abort with "rig: ...". Most missing instructions take one line in
translate.py.
Each kernel's PTX and C++ stay in the cache of kernels, under rig/, to be read.

`python -m tests.rig ARGUMENTS` is the gpupsi command with one such card. Keep runs to hundreds of samples.
"""
