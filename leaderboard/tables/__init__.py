"""From numbers to tables.

table                       the one value that every command's table is: columns, cells and remarks
headings                    the leaderboard's columns and rules, in words
contents                    what each of the leaderboard's tables holds
reports                     what `run` and `compare` print
terminal, markdown, latex   each sets a table in its own way; the page's template sets it as HTML
"""
