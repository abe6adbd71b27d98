"""What a call runs on: its memory budget, threads, MPI ranks and progress."""
