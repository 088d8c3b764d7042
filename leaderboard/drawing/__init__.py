"""From numbers to pictures.

plots              draws paths on Matplotlib axes that the caller owns
figures            makes each kind of whole figure from a board
studies            makes those of sweeps and of starts
gallery, svg       draws all of a board's figures once, as files and for the page
animation          the GIF of `render`
"""
