"""A module for each job, named as its runs are logged, with its `SECTION` of the report."""
