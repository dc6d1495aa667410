"""From samples to values with errors, and what every method's fit needs beside those."""
