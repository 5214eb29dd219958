"""The command line, the configuration file and one module per job."""
