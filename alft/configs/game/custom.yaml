# Your own class: game.name=my_module.MyGame, and game.OPTION=VALUE.
name: null
