from geminibridge.commands import main

main()
