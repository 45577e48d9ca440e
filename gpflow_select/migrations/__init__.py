"""The conversion of the files of earlier releases. Nothing that is made today runs it."""
