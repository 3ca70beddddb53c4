"""Give equal mathematical answers equal keys."""
