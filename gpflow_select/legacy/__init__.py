"""Support for the files of earlier releases. Nothing that is made today runs it."""
