"""The default for operators that mix: restarts, the final fit and its verdict."""
