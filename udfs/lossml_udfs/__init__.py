"""The numerics that executors run: numpy, scipy and pandas, never pyspark."""
