from geminibridge.commands.cli import main

main()
