"""The release number, which the build and the saved files read."""

VERSION = "0.1.0"
