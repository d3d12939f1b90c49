"""What a problem's text reveals: its course in time, its posedness, its singular places."""
