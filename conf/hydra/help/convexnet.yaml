app_name: convexnet
header: ""
footer: ""
template: |
  convexnet: optimise or reconstruct a convex shape.

    convexnet problem=minkowski 'problem.curvature="1+0.5*z**2"'
    convexnet problem=isoperimetric --help       the keys of another problem
    convexnet resume=FOLDER                      continue an interrupted run

  == Choices (group=option) ==
  $APP_CONFIG_GROUPS
  == Keys (key=value; null and auto leave the choice to the problem) ==
  $CONFIG
