"""What is made from a finished run of any kind: its HTML report, and means over regions."""
