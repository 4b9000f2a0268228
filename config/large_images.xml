<?xml version="1.0" encoding="UTF-8"?>
<!-- For Fast DDS. Its default 512 KiB of shared memory cannot hold one large raw image, so fragments are lost.
     Name this file in FASTRTPS_DEFAULT_PROFILES_FILE, for the camera's driver and for the node. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>67108864</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_images" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
