def charts(*a, **k):
    pass
