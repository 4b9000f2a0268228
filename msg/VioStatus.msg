# The estimator's status at one frame, stamped with the frame's time.
std_msgs/Header header

string STARTING="starting"              # the first frame
string TRACKING="tracking"
string DEAD_RECKONING="dead_reckoning"  # no usable vision
string CONTRADICTED="contradicted"      # vision and the INS disagree
string STALE_INPUT="stale_input"        # an input that the method needs is held from an old sample
string state

uint32 features             # ORB features in the frame
uint32 inliers              # of their matches, those that passed the geometric check
uint32 solver_iterations
float32 processing_time_ms  # in the estimator, with what the frame before left until after its pose
float32 latency_ms          # from the image's arrival to the published pose

uint32 resets               # each one puts the pose back at the origin
uint32 dropped_frames       # for lack of processor time, or lost in DDS
uint32 skipped_images       # corrupt, or too late

bool feed_active            # whether the autopilot is being fed
string feed_reason          # if not, why

uint32 recognitions         # of ground seen before, so far
bool economising            # less is done for each frame, because the processor is short
