"""The default for operators that mix: screening, restarts, the final fit and its verdict."""
