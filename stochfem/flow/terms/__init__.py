"""Flow as a sum of terms. Each kind of condition is one file, and ``base`` says what it must offer."""
