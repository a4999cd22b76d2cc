"""Choice data: layouts, file readers and checks."""
