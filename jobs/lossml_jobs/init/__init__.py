"""`lossml init`: a commented configuration to start from."""
