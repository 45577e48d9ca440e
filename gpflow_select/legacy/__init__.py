"""Code that only the files of earlier releases need. Nothing that is made today runs it."""
