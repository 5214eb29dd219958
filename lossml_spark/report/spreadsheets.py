def write_rating_tables(*a, **k):
    pass
