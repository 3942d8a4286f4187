"""Models of the log returns. A model knows its characteristic function, its strip and how to draw samples."""
