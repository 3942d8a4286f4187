"""The experiments of Bayer, Ben Hammouda, Papapantoleon, Samet and Tempone (2023), run again."""
