"""QCoDeS drivers. Each was checked against emulators and other people's clients, none against hardware."""
