// The square [-1, 1]^2 without its upper right quarter.
h = 0.07;
Point(1) = {-1, -1, 0, h}; Point(2) = {0, -1, 0, h}; Point(3) = {1, -1, 0, h}; Point(4) = {1, 0, 0, h};
Point(5) = {0, 0, 0, 0.6 * h}; Point(6) = {0, 1, 0, h}; Point(7) = {-1, 1, 0, h}; Point(8) = {-1, 0, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 1};
Line(9) = {2, 5}; Line(10) = {5, 8};
Curve Loop(1) = {1, 9, 10, 8}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -9}; Plane Surface(2) = {2};
Curve Loop(3) = {-10, 5, 6, 7}; Plane Surface(3) = {3};
Physical Curve("outer", 1) = {1, 2, 3, 6, 7, 8};
Physical Curve("notch", 2) = {4, 5};
Physical Surface("corner", 11) = {1};
Physical Surface("right_arm", 12) = {2};
Physical Surface("upper_arm", 13) = {3};
