"""What every layer stands on: argument checks, MPI helpers, random numbers and the C compiler."""
