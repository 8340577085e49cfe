"""The ARX model: its structure, its selection from data, and its predictions."""
