# state-overdrawn has three days of this job, and two corrections of the second.
input: {path: log}
fields: {id: user, time: at}
window: {size: 1d}
state_dir: state-overdrawn
budget: {epsilon: 700, per: 7d}
statistics:
  users: {type: distinct_count, pan_private: false}
