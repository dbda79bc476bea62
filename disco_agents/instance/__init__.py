"""One process of an area: whether it leads or stands by, and which switches it may write to."""
