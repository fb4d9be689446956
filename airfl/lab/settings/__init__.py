"""What a study is: its settings, their names, and the file that holds them."""
