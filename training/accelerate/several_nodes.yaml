# Two nodes of four GPUs. Give each node its --machine_rank, and all of them the first one's --main_process_ip.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
gpu_ids: all
num_machines: 2
num_processes: 8
main_process_port: 29500
rdzv_backend: static
same_network: true
