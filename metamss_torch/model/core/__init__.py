"""What a model is: its equations as plain data, and what follows from them without any records."""
