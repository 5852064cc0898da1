"""The public calls and classes, and the forms of them that the widget and the command use."""
