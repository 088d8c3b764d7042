"""What the stored files have in common.

columns, advice    the columns of episodes.csv, and what its `warnings` can say
style              the built-in controllers' order, and each one's colour, marker and dash
text               users' names and messages, fitted into a line, a column or a figure
files              writes a file whole or not at all
"""
