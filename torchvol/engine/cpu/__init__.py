"""The CPU back end: programs become vector LLVM IR, with one series to a lane."""
