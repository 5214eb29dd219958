"""The reserve review: the usual methods side by side, and an ultimate selected from them."""
