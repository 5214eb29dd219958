"""The curves that price limits, and the Kaplan-Meier estimate that they are held against."""
