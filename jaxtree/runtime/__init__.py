"""Running a book: chunks, cores, devices, compiled programs, more steps and progress."""
