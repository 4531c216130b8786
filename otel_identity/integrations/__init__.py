"""One module for each library. Each needs the extra of the same name."""
