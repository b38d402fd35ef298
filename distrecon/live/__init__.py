"""Work that runs in the background, and views of it as it goes: in Jupyter, and in a terminal."""
