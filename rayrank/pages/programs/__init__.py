"""The built-in programs. They use nothing that a plug-in could not."""
