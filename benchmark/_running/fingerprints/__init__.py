"""What made a row: our code and the machine, and the files and objects of the user."""
