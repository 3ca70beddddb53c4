# Answers that the lists mark wrong, but that name a kind of their category. They are model-labelled,
# from the pooled test answers of `aqp` at K=16 and of the untrained model at a temperature of 0.7,
# without knowing which gave what. An inner list counts as one answer, its first, which may be listed.
surgery: [[cardiothoracic surgery], [circumcision], [corneal surgery], [coronary artery bypass, coronary
      artery bypass grafting], [dental surgery, dental], [general surgery], [heart transplant],
  [hernia repair, hernia surgery], [hip surgery], [joint replacement], [knee surgery], [laparoscopy,
    laparoscopic surgery], [laparotomy], [open surgery], [orthopedic surgery], [thoracic surgery],
  [cardiectomy], [a major reconstructive surgery]]
liquor: [[whiskey, whiskey or bourbon]]
herb: [[calendula], [chamomile], [lemongrass]]
therapy: [[acceptance therapy], [cbt, cbt (cognitive behavioral therapy), cognitive behavioral therapy],
  [counseling, counselling], [dialectical therapy], [hypnotherapy, hypnosis], [massage], [psychodynamic
      therapy], [psychotherapy, psych therapy, talk therapy, talking to a therapist]]
carriage: [[horse drawn carriage, horse carriage], [wagon, express wagon]]
mineral: [[copper], [gold], [jade], [salt], [phosphate]]
noise: [[babble], [background noise], [barking], [car alarm], [horn, car horn, sound of horns], [chime],
  [chirp, chirping, chirping bird], [clucking chickens], [crackle of fireworks], [creak of an
      old bridge], [cry], [growl], [gunfire, gunshot, gunshots], [loud roar, roar of thunder],
  [murmur], [rustle, rustling leaves], [shout, shouting], [siren, sirens, police siren], [thrum],
  [wail], [whine], [whistle], [whoop], [whooshing]]
factory: [[automobile factory, auto assembly factory, car manufacturing plant, car assembly], [assembly
      factory], [blender factory], [brass factory], [brewery], [cement factory], [electrical
      manufacturing facility], [steel mill, factory of steel], [factory that produces metal
      products], [fertilizer plant], [mill, milling plant], [refinery, oil refinery], [smelter],
  [textile mill, textile factory, textile mills, textile]]
race: [[biathlon], [marathon, marathons, boston marathon], [derby], [dog racing, dog race], [endurance
      race], [full speed motorcycle race], [horse race, horse racing], [luge], [quarter marathon],
  [quarter mile], [road race], [speedway], [dash, sprint, sprinting], [track race, track], [
    trail race, trail], [triathlon]]
amphibian: [[frog, frogs, frog or toad], [toads], [american bull frog]]
narcotic: [[oxycodone], [morphine, injectable morphine]]
weed: [[cheatgrass], [clover], [dandelion], [nettle, nettles], [spurge], [mallow], [mustard]]
holiday: [[diwali], [halloween], [valentine's day]]
board game: [[pandemic]]
phobia: [[fear of heights, afraid of heights], [fear of dogs], [claustrophobia, fear of enclosed spaces],
  [fear of flying], [mysophobia, fear of germs], [fear of rain], [fear of snakes], [arachnophobia,
    fear of spiders, fear of spiders or other insects], [fear of the dark], [insect phobia],
  [sun phobia]]
lawyer: [[constitutional lawyer, constitutional attorney, lawyer who specializes in constitutional law],
  [litigator], [tax lawyer], [defense attorney, defender], [trial attorney, court lawyer], [
    legal advisor]]
amino acid: [[aspartic acid, aspartate], [glutamic acid, glutamate], [taurine], [bcaa]]
jewelry: [[necklace, diamond necklace, gold necklace, pearl necklace], [earring, earrings], [ring, gold
      ring, engagement band], [locket], [pearl, pearls, fake pearls], [pendant]]
fungus: [[agaricus], [candida yeast fungus], [mold, molds], [mushroom, mushrooms], [nail fungus], [
    oyster mushroom, oyster], [penicillium], [porcini]]
vegetable: [[carrot, carrots], [corn], [leafy green]]
armor: [[breastplate, breast plate, breastplates], [gauntlets], [greaves], [helmet], [leather armor,
    leather], [plate armor, plate, platemail, steel plate, pair of plate armor], [shield, scutum,
    viking shield], [steel armor, steel]]
bridge: [[arch bridge, arch, arch or a suspension bridge], [catwalk, catwalk bridge], [rail bridge],
  [stone bridge], [wooden bridge], [overpass, elevated roadway]]
hand tool: [[chisel, chisel or jigger], [handsaw, carpenter's hand saw], [hoe], [knife, butcher knife,
    chef's knife, fillet knife], [loppers], [pick, pickaxe], [shears], [wrench, wrenches]]
paper: [[brown paper], [cardstock, cardstock or japanese paper], [copy paper], [card, index card],
  [lined paper, lined], [paper towel], [research paper], [watercolor paper, watercolor]]
worm: [[annelid, annelida], [platyhelminthes], [tapeworm, tape worm], [sea worm]]
explosive: [[bomb], [firework, fireworks], [grenade], [hydrogen bomb], [mine]]
mass unit: [[gigatonnes], [kilogram, kg or pound]]
kitchen utensil: [[knife, chef's knife, paring knife, sushi knife], [chopstick], [colander], [fork], [peeler],
  [spoon, spoons], [tongs], [pie plate], [pasta slicer]]
fuel: [[diesel oil, diesel]]
figure of speech: [[allegory], [alliteration], [analogy], [anaphora], [epistrophe], [euphemism], [hyperbaton],
  [idiom], [metaphor, metaphors], [rhetorical question]]
mental illness: [[anxiety, anxiety disorder], [bipolar disorder], [depression, major depressive disorder (mdd)]]
rodent: [[mouse, mice], [porcupine, porcupette]]
dessert: [[cake, almond cake, caramel cake, chocolate cake, honey cake, lavender wedding cake, chocolate
      cake or brownies], [pie, apple pie, strawberry pie], [brownie, brownies], [cheesecake,
    cheesecake or chocolate cake], [chocolate], [croquembouche], [cupcake], [custard], [fruit
      salad], [macaron], [milky pudding], [mochi], [tart]]
athlete: [[distance runner, cross country runner], [track and field runner], [cyclist], [golfer], [jockey],
  [olympic athlete], [swimmer, professional swimmer], [surfer], [triathlete], [volleyball player],
  [wrestler]]
dancer: [[acrobatic dancer], [ballet dancer, ballerinas, ballet], [hip hop], [lion dancer], [salsa dancer],
  [samba dancer], [soca dancer], [step dancer], [tango dancer]]
fish: [[blue gill], [razorfish], [sardines], [tiger barb], [tilapia]]
pasta: [[fettuccine, fettucini], [pappardelle]]
furniture: [[couch, couches], [desk, console desk, desk or a chair, king sized desk], [chair, dining chair,
    wood chair, set of chairs], [bed, king size bed], [cabinet, solid wood cabinet]]
